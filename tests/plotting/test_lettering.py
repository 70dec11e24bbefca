import io
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager

from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.plotting import lettering
from lpvdpc_jax.plotting.design import plot_log

NAME = "温度"


def font_with(letters, path):
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0)), pen.lineTo((400, 700)), pen.lineTo((800, 0)), pen.closePath()
    font, glyph, names = FontBuilder(1000), pen.glyph(), [".notdef", "mark"]
    font.setupGlyphOrder(names)
    font.setupCharacterMap({ord(letter): "mark" for letter in letters})
    font.setupGlyf(dict.fromkeys(names, glyph))
    font.setupHorizontalMetrics(dict.fromkeys(names, (900, 0)))
    font.setupHorizontalHeader(ascent=800, descent=-200)
    font.setupNameTable({"familyName": "Triangles", "styleName": "Regular"})
    font.setupOS2(), font.setupPost(), font.save(path)
    return str(path)


@pytest.fixture
def fonts(monkeypatch):
    """The list of the system's fonts, which starts empty."""
    own = [font for font in font_manager.fontManager.ttflist if "mpl-data" in font.fname]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: files)
    cached, files = (lettering._installed, lettering._family_with, lettering._warn_once), []
    [each.cache_clear() for each in cached]
    yield files
    [each.cache_clear() for each in cached]


def drawn():
    names = Trajectory(np.ones(5), np.ones(5), names={"u": ["u"], "y": [NAME]}).names
    figure = plot_log(np.ones((5, 2)), np.full((5, 2), np.nan), names, 1.0)
    figure.savefig(io.BytesIO())
    plt.close(figure)
    return [ax.get_ylabel() for ax in figure.axes]


def test_an_installed_font_gives_the_letters_without_a_warning(fonts, tmp_path):
    fonts.append(font_with(NAME, tmp_path / "a.ttf"))
    assert NAME in drawn()


def test_without_one_the_codes_are_shown_with_one_warning(fonts):
    with warnings.catch_warnings(record=True, action="always") as said:
        assert r"\u6e29\u5ea6" in drawn() + drawn()
    assert len(said) == 1 and "No installed font" in str(said[0].message)
