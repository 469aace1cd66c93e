"""A training's progress: one line that updates on a terminal, and a line an epoch in a log."""

import sys

from tf_lowprec.measure import progress


def describe(metrics: dict[str, float | None]) -> str:
    """The loss and the main figure of an epoch."""
    styles = {"loss": ".4f", "accuracy": ".2%", "distance": ".2f"}
    return "  ".join(
        f"{name} {'not finite' if metrics[name] is None else format(metrics[name], style)}"
        for name, style in styles.items()
        if name in metrics
    )


class Progress:
    """Reports on one training."""

    def __init__(self, label: str, epochs: int, steps: int) -> None:
        self._label, self._epochs, self._steps = label, epochs, steps
        self._latest = ""

    def step(self, epoch: int, step: int) -> None:
        """Is called after each step of the running `epoch`, which counts from 1."""
        progress.say(f"epoch {epoch}/{self._epochs}  step {step}/{self._steps}  {self._latest}")

    def epoch(self, epoch: int, metrics: dict[str, float | None]) -> None:
        """Is called after each epoch."""
        self._latest = describe(metrics)
        if epoch == self._epochs or not sys.stdout.isatty():
            print(f"{self._label}  epoch {epoch}/{self._epochs}  {self._latest}", flush=True)
