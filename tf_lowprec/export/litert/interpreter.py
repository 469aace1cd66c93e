"""Runs a file in LiteRT's interpreter."""

from collections.abc import Iterator

from ai_edge_litert.interpreter import Interpreter

from tf_lowprec.export.serving_function import SIGNATURE
from tf_lowprec.export.trial import Arrays


def answers(content: bytes, requests: list[Arrays]) -> Iterator[Arrays]:
    try:
        run = Interpreter(model_content=content).get_signature_runner(SIGNATURE)
        for request in requests:
            yield run(**request)
    except (RuntimeError, ValueError) as failure:
        raise ValueError(f"LiteRT cannot run the converted file: {failure}") from failure
