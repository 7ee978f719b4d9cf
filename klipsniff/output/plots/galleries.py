"""The figures of whichever the verdict rests on: the capture, or the log."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from klipsniff.decoding.pipeline import Batch, Pipeline
from klipsniff.diagnosis.diagnose import Analysis
from klipsniff.diagnosis.summary import Summary
from klipsniff.errors import KlipsniffError
from klipsniff.measurements.series import Series

if TYPE_CHECKING:
    from klipsniff.output.plots.gallery import Gallery


def gallery_of(
    analysis: Analysis, summary: Summary, series: Series, read: Callable[[Pipeline], Iterable[Batch]] = iter
) -> "Gallery":
    """`series` is the one that the analysis filled. `read` may show the progress of a second reading."""
    inputs, analyzer = analysis.inputs, analysis.analyzer
    if analyzer:
        analyzer.meters.history.forget()
    # matplotlib loads only now, so that it can have the memory that the batches had.
    if summary.is_of_log and inputs.log:
        from klipsniff.output.plots.log_gallery import LogGallery

        return LogGallery(summary, series, inputs.log)
    if not analyzer:
        raise KlipsniffError("there is no log and no capture to plot")
    from klipsniff.output.plots.capture_gallery import CaptureGallery

    return CaptureGallery(summary, analyzer, series, inputs, read)
