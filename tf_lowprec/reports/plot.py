"""The plots of the monitor and of `compare`."""

from typing import Any

import numpy as np

_SHARES = {
    "activations_zeroed": "Activations rounded to zero",
    "gradients_zeroed": "Gradients rounded to zero",
    "weights_moved": "Weights that moved",
    "update_lost": "Wanted update that was lost",
}
_MAX_LABELS = 24


def plain(text: str) -> str:
    """Escapes the dollar signs between which Matplotlib would read a formula."""
    return text.replace("$", r"\$")


def legend(owner: Any, lines: list[Any], **options: Any) -> None:
    """Adds a legend of the lines. Matplotlib would drop a label that starts with an underscore."""
    texts = owner.legend(lines, ["line"] * len(lines), **options).get_texts()
    for text, line in zip(texts, lines, strict=True):
        text.set_text(plain(line.get_label()))


def _figure(width: float, height: float) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("Plotting needs matplotlib: `pip install matplotlib`.") from error
    return Figure(figsize=(width, height), layout="constrained")


def errors(rows: list[dict[str, Any]], title: str) -> Any:
    """Each layer's errors, from the first layer at the top to the last."""
    figure = _figure(9, 1.6 + 0.16 * len(rows))
    axes, places = figure.subplots(), range(len(rows))
    from matplotlib.ticker import PercentFormatter

    axes.barh(
        places, [row["added"] for row in rows], color="tab:orange", label="added by the layer"
    )
    axes.plot([row["so far"] for row in rows], places, marker=".", label="so far")
    axes.set_yticks(places, [plain(row["layer"]) for row in rows], fontsize=8)
    axes.set(xlabel="relative L2 error of the layer's output", xlim=(0, None))
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.tick_params(top=True, labeltop=len(rows) > 40)
    axes.grid(axis="x", color="0.9")
    axes.set_axisbelow(True)
    figure.suptitle(plain(title), fontsize=10)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def overview(records: list[dict[str, Any]], alpha: float) -> Any:
    """Heat maps of layers against steps, which stay readable for deep models, and the bias."""
    layers = list(dict.fromkeys(record["layer"] for record in records))
    steps = sorted({record["step"] for record in records})
    rows, columns = ({item: i for i, item in enumerate(items)} for items in (layers, steps))

    def grid(key: str) -> np.ndarray:
        values = np.full((len(layers), len(steps)), np.nan)
        for record in records:
            if record[key] is not None:
                values[rows[record["layer"]], columns[record["step"]]] = record[key]
        return values

    figure = _figure(13, 4 + 0.3 * min(len(layers), _MAX_LABELS))
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    *maps, bias_axes = figure.subplots(2, 3).flat
    stride = -(-len(layers) // _MAX_LABELS)
    edges = [*steps, steps[-1] + (steps[-1] - steps[-2] if len(steps) > 1 else 1)]
    for axes, (key, title) in zip(
        maps, [*_SHARES.items(), ("gradient_exponent", "Gradient exponent")], strict=True
    ):
        share = key in _SHARES
        style = {"vmin": 0, "vmax": 1, "cmap": "YlOrRd"} if share else {"cmap": "viridis"}
        mesh = axes.pcolormesh(edges, np.arange(len(layers) + 1) - 0.5, grid(key), **style)
        ticks = {"format": PercentFormatter(1)} if share else {"ticks": MaxNLocator(integer=True)}
        figure.colorbar(mesh, ax=axes, **ticks)
        axes.set_yticks(
            range(0, len(layers), stride), list(map(plain, layers[::stride])), fontsize=8
        )
        axes.set(title=title, xlabel="step", facecolor="0.85")
        axes.invert_yaxis()

    for layer, bias in zip(layers, grid("softmax_bias"), strict=True):
        if not np.isnan(bias).all():
            bias_axes.plot(steps, bias, marker=".", label=layer)
    bias_axes.axhline(alpha, color="black", linestyle="--", label=f"alpha = {alpha}")
    bias_axes.set(title="Bias of the softmax gradient", xlabel="step", ylim=(0, None))
    legend(bias_axes, bias_axes.get_lines(), fontsize=8)
    return figure
