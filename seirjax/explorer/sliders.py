"""The explorer's controls as Bokeh widgets."""

from collections.abc import Callable, Sequence
from typing import Any

from bokeh.models import Column, Row
from bokeh.models.widgets.buttons import Button
from bokeh.models.widgets.inputs import NumericInput, Select
from bokeh.models.widgets.markups import Div
from bokeh.models.widgets.sliders import Slider

from seirjax.explorer.controls import Control
from seirjax.report.opening import long_vectors, vector_of
from seirjax.report.pages import template

_GROUPS = ("Interventions", "Parameters", "Reporting", "Initial values")
_WIDE: dict[str, Any] = {"sizing_mode": "stretch_width", "margin": (0, 0)}


class Sliders:
    """`moved` holds the values that the user has set, and `changed` is called after each."""

    def __init__(self, controls: Sequence[Control], changed: Callable[[], None]) -> None:
        self.moved: dict[str, float] = {}
        self.changed = changed
        # Hundreds of knots would take the browser many seconds to lay out, so they share a slider.
        vectors = long_vectors(each.name for each in controls)
        shared: dict[str, list[Control]] = {}
        for each in controls:
            name = vector_of(each.name) if vector_of(each.name) in vectors else each.name
            shared.setdefault(name, []).append(each)
        self.all = [_Slider(self, name, members) for name, members in shared.items()]

        reset = Button(label="Reset", margin=(8, 0))
        reset.on_click(self.reset)
        self.layout = Column(children=[reset], name="sliders", **_WIDE)
        for group in _GROUPS:
            if members := [each.layout for each in self.all if each.control.group == group]:
                self.layout.children = [*self.layout.children, text("heading", group), *members]

    def reset(self) -> None:
        self.moved.clear()
        for each in self.all:
            each.show()
        self.changed()


def markup(macro: str, *values: Any) -> str:
    return str(getattr(template("explorer_parts.html").module, macro)(*values))


def text(macro: str, *values: Any, **options: Any) -> Div:
    # A region named $$x$$ is text, not mathematics.
    return Div(text=markup(macro, *values), disable_math=True, **_WIDE, **options)


class _Slider:
    """A slider and a box to type in, for one control or for whichever of several is chosen."""

    def __init__(self, owner: Sliders, name: str, controls: list[Control]) -> None:
        self.owner, self.control, self.showing = owner, controls[0], False
        self.slider = Slider(start=0, end=1, value=0, show_value=False, tooltips=False)
        self.slider.update(sizing_mode="stretch_width", margin=(0, 12, 0, 6), align="center")
        self.box = NumericInput(mode="float", width=100, margin=(0, 0))
        status = self.control.status if len(controls) == 1 else ""
        parts: list[Any] = [text("label", name, self.control.meaning, status)]
        if len(controls) > 1:
            by_name = {each.name: each for each in controls}
            options: Any = [
                (c.name, f"{c.name} ({c.status})".removesuffix(" ()")) for c in controls
            ]
            choice = Select(value=self.control.name, options=options, **_WIDE)
            choice.on_change("value", lambda _, __, chosen: self.show(by_name[chosen]))
            parts.append(choice)
        self.layout = Column(
            children=[*parts, Row(children=[self.slider, self.box], **_WIDE)], **_WIDE
        )
        self.layout.html_attributes = {"role": "group", "aria-label": name}
        self.show()
        self.slider.on_change("value", lambda _, __, value: self._set(value, dragged=True))
        self.box.on_change("value", lambda _, __, value: self._set(value, dragged=False))

    def show(self, control: Control | None = None, slider: bool = True) -> None:
        control = self.control = control or self.control
        value = self.owner.moved.get(control.name, control.value)
        # The box rounds, and that must not come back as a change by the user.
        self.showing = True
        try:
            short = round(value) if 1e4 <= abs(value) < 1e15 else float(f"{value:.4g}")
            self.box.value = float(f"{value:.12g}") if control.name in self.owner.moved else short
            if slider:
                # The browser clamps a value that is ever outside the ends, and sends that back.
                low, high = min(control.low, value), max(control.high, value)
                self.slider.start = min(low, self.slider.start)
                self.slider.end = max(high, self.slider.end)
                self.slider.value = value
                self.slider.update(start=low, end=high, step=control.step)
        finally:
            self.showing = False

    def _set(self, value: float | None, dragged: bool) -> None:
        if self.showing:
            return
        if value is None:
            self.owner.moved.pop(self.control.name, None)
        else:
            self.owner.moved[self.control.name] = value
        self.show(slider=not dragged)
        self.owner.changed()
