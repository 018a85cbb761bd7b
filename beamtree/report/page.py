"""From a template to a page that needs nothing else, and may load nothing else."""

import base64
import gzip
import hashlib
import io
import warnings
from collections.abc import Iterable, Sequence
from importlib.resources import files

import matplotlib
import orjson
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from matplotlib.figure import Figure

from beamtree.bnb.io.text import escaped
from beamtree.log.terminal import counted, duration, figure, listed, percent
from beamtree.studies.table import Table

MARK = '<meta name="generator" content="beamtree">'


def render(template: str, scripts: Sequence[str] = (), **values: object) -> str:
    """The policy lets only the page's own style and scripts run, by their hashes."""
    environment = Environment(
        loader=PackageLoader("beamtree.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: escaped(value) if type(value) is str else value,
    )
    filters = counted, duration, figure, listed, percent, packed, svg_address, csv_address
    environment.filters |= {each.__name__: each for each in filters}
    style, code = _asset("style.css"), [_asset(name) for name in ("downloads.js", *scripts)]
    policy = (
        f"default-src 'none'; img-src data:; style-src {_hashes([style])}; "
        f"script-src {_hashes(code)}; base-uri 'none'; form-action 'none'"
    )
    own = {"mark": Markup(MARK), "policy": policy, "style": style, "scripts": code}
    return environment.get_template(template).render(**own, **values)


def svg_address(drawn: Figure) -> str:
    """As an image, in which nothing can run. The browser sets its text, in any script."""
    svg = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        drawn.savefig(svg, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{_base64(svg.getvalue())}"


def csv_address(table: Table) -> str:
    """Excel needs the byte-order mark to see UTF-8."""
    return f"data:text/csv;base64,{_base64(table.csv().encode('utf-8-sig'))}"


def packed(data: object) -> str:
    """JSON, gzipped, in base 64: small, and with no character that could end its element."""
    text = orjson.dumps(data, option=orjson.OPT_SERIALIZE_NUMPY)
    return _base64(gzip.compress(text, compresslevel=5, mtime=0))


def _asset(name: str) -> Markup:
    return Markup(files("beamtree.report").joinpath("assets", name).read_text("utf-8"))


def _hashes(texts: Iterable[str]) -> str:
    return " ".join(f"'sha256-{_base64(hashlib.sha256(t.encode()).digest())}'" for t in texts)


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()
