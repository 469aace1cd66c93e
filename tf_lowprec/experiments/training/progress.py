"""Progress on standard output: one line that updates on a terminal, a line an epoch in a log."""

import shutil
import sys
import time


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
        self._live = sys.stdout.isatty()
        self._latest, self._shown_at = "", 0.0

    def step(self, epoch: int, step: int) -> None:
        """Called after each step of the running `epoch`, which counts from 1."""
        if self._live and time.monotonic() - self._shown_at > 0.2:
            self._show(f"epoch {epoch}/{self._epochs}  step {step}/{self._steps}  {self._latest}")

    def epoch(self, epoch: int, metrics: dict[str, float | None]) -> None:
        """Called after each epoch."""
        self._latest = describe(metrics)
        self._show(f"epoch {epoch}/{self._epochs}  {self._latest}")
        if self._live and epoch == self._epochs:
            print()

    def _show(self, text: str) -> None:
        line, self._shown_at = f"{self._label}  {text}", time.monotonic()
        if self._live:
            width = shutil.get_terminal_size().columns - 1
            print("\r" + line[:width].ljust(width), end="", flush=True)
        else:
            print(line, flush=True)
