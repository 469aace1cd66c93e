"""Runs llama.cpp and `transformers`, which `make test-hub` installs apart and names."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np

# Arguments: a text, and folders. It leaves what `transformers` makes of the text in each folder.
_TRANSFORMERS = """
import json, sys, numpy, torch, transformers
for folder in sys.argv[2:]:
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    model, notes = transformers.AutoModelForCausalLM.from_pretrained(
        folder, attn_implementation="eager", output_loading_info=True
    )
    assert not any(notes.values()), notes
    ids = tokenizer(sys.argv[1])["input_ids"]
    turn = [{"role": "user", "content": "Hi"}]
    chat = tokenizer.chat_template and tokenizer.apply_chat_template(turn, tokenize=False)
    logits = model(torch.tensor([ids])).logits[0].detach().numpy()
    numpy.savez(folder + ".npz", ids=ids, logits=logits, chat=chat or "")
"""


def _output(*command, cwd=None):
    result = subprocess.run(
        list(map(str, command)), capture_output=True, stdin=subprocess.DEVNULL, cwd=cwd
    )
    assert result.returncode == 0, result.stderr.decode(errors="replace")[-3000:]
    return result.stdout.decode(errors="replace")


def llama(program, *args, cwd=None):
    return _output(Path(os.environ["LLAMA_CPP"], program), *args, cwd=cwd)


def llama_ids(file, text):
    arguments = "--ids", "--log-disable", "--no-bos", "--no-escape", "-p", text
    return json.loads(llama("llama-tokenize", "-m", file, *arguments))


def llama_logits(file, text):
    """The ids that llama.cpp makes of the text, and its logits after each."""
    import gguf

    results = file.with_suffix(".results")
    llama("llama-results", "-m", file, "-p", text, "-o", results, "-t", 1, "-c", 512)
    found = {x.name: np.array(x.data) for x in gguf.GGUFReader(results).tensors}
    return found["tokens"], found["logits"].reshape(len(found["tokens"]), -1)


def logits_of(model, ids):
    """A Keras model's logits after each of the ids."""
    ids = np.int32([ids])
    return model({"token_ids": ids, "padding_mask": np.ones_like(ids)})[0].numpy()


def in_transformers(text, *folders):
    """For each folder: the text's `ids`, their `logits`, and one turn of `chat` as text."""
    _output(os.environ["PYTORCH_PYTHON"], "-c", _TRANSFORMERS, text, *folders)
    return [np.load(f"{folder}.npz") for folder in folders]
