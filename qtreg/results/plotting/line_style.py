"""How one set of results is drawn and labelled, so that several differ even in grey."""

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self
from weakref import WeakKeyDictionary

from qtreg._options import check_flag, suggest
from qtreg.errors import OptionError
from qtreg.results.tables import escaping

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# Distinguishable with colour blindness.
COLORS = ("#1f4e79", "#009e73", "#cc79a7", "#e69f00")
MARKERS = ("o", "s", "^", "D", "v")
DASHES = ("-", "--", "-.", ":")
_HATCHES = ("///", "\\\\\\", "...")
# Results at one quantile stand this many points apart, since they would hide each other.
_DODGE = 12
# One artist of each set of results that has been drawn, with their label.
_DRAWN: "WeakKeyDictionary[Artist, str]" = WeakKeyDictionary()
_SPAN = re.compile(r"(?<!\\)\$((?:\\.|[^$\\\n])+)\$")


def is_main(artist: object) -> bool:
    """Say whether an artist is the one that stands for some results."""
    return artist in _DRAWN


def drawn_labels(ax: "Axes") -> list[str]:
    """Return the labels of the results on some axes."""
    return [_DRAWN[artist] for artist in ax.get_children() if artist in _DRAWN]


@dataclass(frozen=True)
class LineStyle:
    """The look of one set of results, after ``earlier`` others on the same axes."""

    label: str
    color: Any
    earlier: int
    given: Mapping[str, Any]

    def line(self, **defaults: Any) -> dict[str, Any]:
        """Return the options of the main line. The user's own come first."""
        dash = DASHES[self.earlier % len(DASHES)]
        return {"color": self.color, "linestyle": dash, **defaults, **self.given}

    @property
    def marker(self) -> str:
        """The marker that comes next."""
        return MARKERS[self.earlier % len(MARKERS)]

    def area(self, opacity: float) -> dict[str, Any]:
        """Return the options of an interval's area: shaded for the first results, then hatched."""
        from matplotlib.colors import to_rgba

        if not self.earlier:
            return {"color": self.color, "alpha": opacity, "linewidth": 0}
        return {
            "facecolor": "none",
            "edgecolor": to_rgba(self.color, 0.45),
            "hatch": _HATCHES[(self.earlier - 1) % len(_HATCHES)],
            "linewidth": 0.6,
        }

    def dodge(self, artist: "Artist") -> None:
        """Move an artist aside from those of earlier results, and leave its data as they are."""
        from matplotlib.transforms import offset_copy

        figure: Any = artist.figure
        shift = _DODGE * self.earlier
        if shift:
            artist.set_transform(
                offset_copy(artist.get_transform(), figure.figure, x=shift, units="points")
            )

    def record(self, artist: "Artist") -> None:
        """Note the artist that bears the label, so that the next results take the next style."""
        _DRAWN[artist] = self.label


@dataclass(frozen=True)
class LineOptions:
    """What the user asked of a plot's look."""

    label: str | None
    color: Any
    band: bool
    line: Mapping[str, Any]

    @classmethod
    def check(
        cls, method: Callable[..., Any], label: Any, color: Any, band: Any, line: dict[str, Any]
    ) -> Self:
        """Check the options that a plotting method was given, before anything is drawn."""
        from matplotlib.cbook import normalize_kwargs
        from matplotlib.lines import Line2D

        known = [name.removeprefix("set_") for name in dir(Line2D) if name.startswith("set_")]
        known = [name for name in known if name not in ("data", "xdata", "ydata")]
        for key in line:
            if key not in known:
                own = [name for name in inspect.signature(method).parameters if name != "line_kwds"]
                raise OptionError(
                    f"{method.__name__}() has no argument {key!r}, and neither has a matplotlib "
                    f"line. {suggest(key, [*own, *known])}"
                )
        given = line if color is None else {**line, "color": color}
        try:
            options = normalize_kwargs(given, Line2D)
            Line2D([], []).set(**options)
        except (AttributeError, TypeError, ValueError) as error:
            raise OptionError(
                f"matplotlib cannot draw a line with {given!r}: {error}. Correct that option."
            ) from None
        color = options.pop("color", None)
        text = None if label is None else user_label(str(label))
        return cls(text, color, check_flag("band", band), options)

    def next_style(self, ax: "Axes", default_label: str) -> LineStyle:
        """Return the style that follows those of the results on the axes."""
        drawn = [artist for artist in ax.get_children() if is_main(artist)]
        label = default_label if self.label is None else self.label
        if self.label is None and any(artist.get_label() == label for artist in drawn):
            label = f"{label} ({len(drawn) + 1})"
        color = COLORS[len(drawn) % len(COLORS)] if self.color is None else self.color
        return LineStyle(label, color, len(drawn), self.line)


def literal(text: str) -> str:
    """Keep matplotlib from reading a name as mathematics, or as LaTeX where that is in use."""
    from matplotlib import rcParams

    if rcParams["text.usetex"]:
        return escaping.latex(text)
    return text.replace("$", r"\$") if rcParams["text.parse_math"] else text


def user_label(text: str) -> str:
    """Keep a label as text, but for the parts that were written as mathematics."""
    from matplotlib import rcParams

    if rcParams["text.usetex"] and "\\" in text:
        return text
    if not (rcParams["text.usetex"] or rcParams["text.parse_math"]):
        return text
    parts = []
    done = position = 0
    while span := _SPAN.search(text, position):
        if _is_mathematics(span):
            parts += [_plain(text[done : span.start()]), span[0]]
            done = position = span.end()
        else:
            position = span.end() - 1
    return "".join([*parts, _plain(text[done:])])


def _plain(text: str) -> str:
    # A dollar sign that the user has escaped already is escaped only once.
    return "\n".join(map(literal, text.replace(r"\$", "$").split("\n")))


def _is_mathematics(span: re.Match[str]) -> bool:
    """Tell ``$x^2$`` from the text between two dollar signs, as in "$5-$10" or "US$ or CA$"."""
    from matplotlib.mathtext import MathTextParser

    inner = span[1]
    before = span.string[: span.start()][-1:]
    after = span.string[span.end() :][:1]
    if "\\" not in inner:
        is_amount = after.isdigit() or (inner[0].isdigit() and not re.search("[=<>^{]", inner))
        is_unit = before.isalnum() and inner[0] not in "_^"
        is_prose = re.search(r"^[\s)\],/]|[\s(\[/-]$|[^\W\d_]{3}\s|\s[^\W\d_]{3}", inner)
        if is_amount or is_unit or (is_prose and not re.search("[=^{]", inner)):
            return False
    try:
        MathTextParser("path").parse(span[0])
    except ValueError:
        return False
    return True
