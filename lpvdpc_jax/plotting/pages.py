"""HTML pages of tables and figures, with no script and no outside resource."""

import base64
import io
import re
from collections.abc import Iterable
from html import escape
from typing import Any

from lpvdpc_jax.base.tables import Table

_STYLE = """
.lpvdpc{font:16px/1.5 system-ui,sans-serif;color:#1c2330;background:#fff;max-width:60rem;
margin:0 auto;padding:1rem;overflow-wrap:anywhere}
.lpvdpc h1{font-size:1.5rem;margin:0 0 .4rem}
.lpvdpc h2{font-size:1.2rem;margin:2rem 0 .5rem;border-bottom:1px solid #d5dae3}
.lpvdpc .verdict{padding:1rem;border-left:.5rem solid #b3261e;background:#fcefee}
.lpvdpc .trusted{border-color:#1b7a3d;background:#edf7f0}
.lpvdpc .wide{overflow-x:auto;margin:1rem 0}
.lpvdpc table{border-collapse:collapse;margin:.3rem 0;overflow-wrap:normal}
.lpvdpc td,.lpvdpc th{padding:.2rem .9rem .2rem 0;border-bottom:1px solid #e6e9ef}
.lpvdpc p{margin:.4rem 0}
.lpvdpc img{display:block;width:100%;min-width:var(--least);max-width:none}
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def picture(figure: Any, text: str) -> str:
    import matplotlib.pyplot as plt

    figure.savefig(file := io.BytesIO(), format="png", dpi=120, metadata={"Software": None})
    least = round(55 * figure.get_figwidth())  # Narrower than this, it scrolls and stays legible.
    plt.close(figure)
    source = f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
    return f'<div class="wide"><img alt="{text}" style="--least:{least}px" src="{source}"></div>'


def tables(*given: Table | None) -> str:
    def one(table: Table) -> str:
        bare = Table(table.title, table.rows, table.header)
        html = re.sub(r"(\d) (s|%)</td>", r"\1&nbsp;\2</td>", bare.html())  # For narrow pages.
        return f'<div class="wide">{html}</div>{paragraphs(table.notes)}'

    return "".join(one(table) for table in given if table)


def paragraphs(texts: Iterable[str]) -> str:
    return "".join(f"<p>{escape(text)}</p>" for text in texts)


def framed(body: str) -> str:
    """Within another page, such as a notebook, whose formulas it is kept from."""
    inner = f'<style>{_STYLE}</style><div class="lpvdpc">{body}</div>'
    return f'<div class="tex2jax_ignore mathjax_ignore">{inner}</div>'


def page(title: str, body: str) -> str:
    return (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{escape(title)}</title><style>body{{margin:0}}{_STYLE}</style></head>"
        f'<body><div class="lpvdpc">{body}</div></body></html>\n'
    )
