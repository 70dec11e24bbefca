"""A user's text in a figure, in whatever script it is written."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Drawn = TypeVar("Drawn")


@functools.cache
def _letters(file: str) -> frozenset[str]:
    from matplotlib.ft2font import FT2Font

    try:
        font = FT2Font(file)
    except (OSError, RuntimeError):
        return frozenset()
    # The last resort has a box for every letter, and a font of bitmaps has only one size.
    usable = font.scalable and "Last Resort" not in font.family_name
    return frozenset(map(chr, font.get_charmap()) if usable else ())


def _lacking(text: str) -> set[str]:
    """The letters that the user's own choice of fonts does not have."""
    from matplotlib import font_manager, rcParams

    letters = {letter for letter in text if not letter.isascii() and letter.isprintable()}
    for family in rcParams["font.family"] if letters else ():
        letters -= _letters(font_manager.findfont(font_manager.FontProperties(family=[family])))
    return letters


@functools.cache
def _installed() -> list[Any]:
    """Upright ones first. matplotlib's own list lacks those that came after its first use."""
    from matplotlib.font_manager import findSystemFonts, fontManager

    for file in set(findSystemFonts()) - {font.fname for font in fontManager.ttflist}:
        with contextlib.suppress(OSError, RuntimeError, NotImplementedError):
            fontManager.addfont(file)
    return sorted(fontManager.ttflist, key=lambda f: (f.style != "normal", f.weight != 400, f.name))


@functools.cache
def _family_with(letter: str) -> str | None:
    return next((font.name for font in _installed() if letter in _letters(font.fname)), None)


@functools.cache
def _warn_once() -> None:
    warnings.warn(
        "No installed font has some letters of the names, so figures show their codes instead. "
        "Install one that does, such as Noto Sans CJK.",
        stacklevel=2,
    )


def plain(text: str) -> str:
    """Such that matplotlib neither reads it as mathematics, nor hides it, nor draws boxes."""
    for letter in _lacking(text):
        if _family_with(letter) is None:
            _warn_once()
            text = text.replace(letter, letter.encode("ascii", "backslashreplace").decode())
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def lettered(plot: Callable[Arguments, Drawn]) -> Callable[Arguments, Drawn]:
    """Give each text in the figure the further fonts that it needs, and leave `rcParams` alone."""

    @functools.wraps(plot)
    def wrapped(*arguments: Arguments.args, **options: Arguments.kwargs) -> Drawn:
        from matplotlib.text import Text

        figure: Any = plot(*arguments, **options)
        for text in figure.findobj(Text):
            if more := set(filter(None, map(_family_with, _lacking(text.get_text())))):
                text.set_fontfamily([*dict.fromkeys([*text.get_fontfamily(), *sorted(more)])])
        return figure

    return wrapped
