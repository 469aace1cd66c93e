"""The `tf-lowprec` command. Each subcommand checks what it can before it loads TensorFlow."""

import argparse
import io
import os
import signal
import sys
import zipfile
from pathlib import Path
from typing import NoReturn

from absl import app, flags, logging
from absl.flags import argparse_flags

from tf_lowprec.experiments.config.loading import load_config
from tf_lowprec.experiments.errors import UserError, one_line, require
from tf_lowprec.experiments.output import check_folder
from tf_lowprec.experiments.results import settings
from tf_lowprec.experiments.startup import load_tensorflow

RUNS = Path("runs")


class _Parser(argparse_flags.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"tf-lowprec: error: {one_line(message)} (see {self.prog} --help)\n")


def _demo(args: argparse.Namespace) -> None:
    require("sklearn", "matplotlib")
    if args.out.is_file():
        raise UserError(f"{args.out} is a file: --out takes a folder")
    args.out.mkdir(parents=True, exist_ok=True)
    load_tensorflow()
    from tf_lowprec.experiments.demo import run_demo

    run_demo(args.out)


def _train(args: argparse.Namespace) -> None:
    config = load_config(args.config, args.profile, args.set)
    out = args.out or RUNS / "-".join(filter(None, (args.config.stem, args.profile)))
    check_folder(out, {"config": settings(config)})
    require("matplotlib")
    load_tensorflow()
    from tf_lowprec.experiments.runner import run_experiment

    run_experiment(config, args.data_dir, out)


def _is_intact_zip(path: Path) -> bool:
    """Whether every checksum holds. Keras reads the weights of a file without comparing theirs."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        try:
            return zipfile.ZipFile(file).testzip() is None
        except Exception:  # The decompressors raise errors of every kind.
            return False


def _export(args: argparse.Namespace) -> None:
    if not args.model.exists():
        raise UserError(f"{args.model} does not exist")
    if args.model.suffix != ".keras" or not _is_intact_zip(args.model):
        raise UserError(f"{args.model} is truncated, damaged or not a .keras file from model.save")
    is_litert = args.path.suffix == ".tflite"
    if is_litert and (args.activations or args.example_inputs):
        raise UserError("a .tflite file takes neither --activations nor --example_inputs")
    if args.calibration_inputs and not is_litert:
        raise UserError("--calibration_inputs is for LiteRT: give a PATH that ends in .tflite")
    if args.tolerance is not None and not is_litert:
        raise UserError("--tolerance is for LiteRT: give a PATH that ends in .tflite")
    if args.tolerance is not None and not args.tolerance > 0:
        raise UserError(f"--tolerance must be above 0, and is {args.tolerance}")
    if is_litert:
        require("ai_edge_litert", extra="litert")
    load_tensorflow()
    from tf_lowprec.experiments.exporting import run_export

    inputs = args.calibration_inputs or args.example_inputs
    options = {name: getattr(args, name) for name in ("activations", "tolerance", "overwrite")}
    run_export(args.model, args.path, inputs, {k: v for k, v in options.items() if v is not None})


def _path(text: str) -> Path:
    return Path(os.path.expanduser(text))  # `Path.expanduser` raises for an unknown user.


def _config(text: str) -> Path:
    """Takes `configs/NAME.toml` from the installed package, if there is no such file here."""
    path = _path(text)
    installed = Path(__file__).parents[1] / path
    is_installed = path.parent == Path("configs") and not path.exists() and installed.is_file()
    return installed if is_installed else path


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="tf-lowprec", description="Train Keras models in INT8.", inherited_absl_flags=None
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: object, summary: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(
            name, help=summary, description=summary, allow_abbrev=False, inherited_absl_flags=None
        )
        subparser.set_defaults(run=run)
        return subparser

    add = command("demo", _demo, "compare FP32, INT8 and lazy INT8 on bundled digits").add_argument
    add("--out", type=_path, default=RUNS, metavar="DIR", help="for demo.png (default: runs)")

    add = command("train", _train, "run or resume the experiment of a config").add_argument
    add("config", type=_config, metavar="CONFIG", help="a TOML file, such as configs/mnist.toml")
    add("--profile", metavar="NAME", help="a variant that the config defines, such as small")
    add("--data_dir", type=_path, metavar="DIR", help="the folder that holds the data")
    add("--out", type=_path, metavar="DIR", help="for the results (default: runs/CONFIG-PROFILE)")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="change a key; repeatable")

    add = command("export", _export, "write a SavedModel or a LiteRT file").add_argument
    add("model", type=_path, metavar="MODEL.keras", help="a saved, quantized model")
    add("path", type=_path, metavar="PATH", help="such as serving/mnist/1 or mnist.tflite")
    add(
        "--activations",
        choices=("float", "dynamic"),
        help="dynamic rounds them as in training, which couples a batch (default: float)",
    )
    add("--overwrite", action="store_true", help="replace an earlier export at PATH")
    add("--example_inputs", type=_path, metavar="FILE", help="a .npy batch, or .npz by input name")
    add("--calibration_inputs", type=_path, metavar="FILE", help="likewise: all-integer .tflite")
    add("--tolerance", type=float, metavar="ERROR", help="of a .tflite's outputs (default: 0.2)")
    return parser.parse_args(argv[1:] or ["--help"])


def _parse_flags(argv: list[str]) -> argparse.Namespace:
    args = _parse(argv)
    flags.FLAGS.mark_as_parsed()
    return args


def _run(args: argparse.Namespace) -> int:
    logging.set_verbosity(logging.WARNING)
    # An exception, unlike the default action, lets `finally` blocks remove unfinished files.
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        args.run(args)
    except (UserError, OSError) as error:
        print("tf-lowprec: error:", *one_line(str(error)).split(), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("\ntf-lowprec: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0


def main(argv: list[str] | None = None) -> None:
    """Runs the command and exits. `argv` holds the arguments after the program's name."""
    arguments = sys.argv[1:] if argv is None else argv
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A title or a path can hold characters that the output's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    app.run(_run, ["tf-lowprec", *arguments], flags_parser=_parse_flags)
