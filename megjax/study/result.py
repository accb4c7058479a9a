"""What a study gives."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from matplotlib.figure import Figure

from megjax.feedback.checks import refusal
from megjax.report.frame import part_html, picture_html
from megjax.report.style import Given
from megjax.study import figures
from megjax.study.methods import study_methods
from megjax.study.page import CAPTIONS, cells_of_test, group_cells, verdict_text
from megjax.study.tables import Tables

METHODS = "methods.txt"
PLOTS = {
    "brain": figures.plot_group,
    "waveforms": figures.plot_grand_averages,
    "cortex": figures.plot_on_cortex,
}


@dataclass(frozen=True, repr=False, eq=False)
class Study(Tables):
    """The tables of a study. Each is also a CSV file of the same name in the folder `out`."""

    out: Path

    def __repr__(self) -> str:
        n_people = self.fits.query("error == ''")["person"].nunique()
        return f"<Study | {len(self.group)} shared sources, {n_people} people, in {self.out}>"

    def _repr_html_(self) -> str:
        significant = [
            {"Contrast": f"{row.second} against {row.first}", "In": row.within} | cells_of_test(row)
            for row in self.tests[self.tests["significant"]].itertuples()
        ]
        tables = {verdict_text(self): group_cells(self)}
        tables[f"Significant after correction: {len(significant)} of {self.tests['p'].count()} tests."] = (
            significant
        )
        picture = "" if self.group.empty else picture_html(self.plot(), CAPTIONS["brain"])
        return str(part_html("notebook", repr(self), tables, picture, ()))

    def methods(self) -> str:
        """A paragraph for a paper, which stands alone.

        Returns
        -------
        str
            The people, data, head model, noise, priors, sampler, pooling, measures and tests. Square brackets
            mark what only you know.
        """
        path = self.out / METHODS
        return path.read_text(encoding="utf-8").strip() if path.is_file() else study_methods(self, self.out)

    def plot(self, kind: Literal["brain", "waveforms", "cortex"] = "brain", *, axes: Given = None) -> Figure:
        """The shared sources in a glass brain, their grand averages, or their regions on the cortex.

        Parameters
        ----------
        kind : "brain", "waveforms" or "cortex"
            Which of them.
        axes : list of matplotlib.axes.Axes, optional
            Four to draw in, or for the waveforms one for each source.

        Returns
        -------
        matplotlib.figure.Figure
            That of `axes`, or one that pyplot does not manage. Save it with ``savefig``.
        """
        if not (isinstance(kind, str) and kind in PLOTS):
            raise refusal("kind", "'brain', 'waveforms' or 'cortex'", kind)
        return PLOTS[kind](self, axes)

    def view_slices(self) -> Any:
        """The share of people who have a shared source within 10 mm, on slices that one can move through.

        Returns
        -------
        nilearn.plotting.html_stat_map.StatMapView
            As from `megjax.view_slices`.
        """
        return figures.group_slices(self)
