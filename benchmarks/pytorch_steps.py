"""The work of `hub_steps` in PyTorch with `transformers`, for an environment that has those.

It uses fused attention and fused Adam, and bfloat16 if the CPU has instructions for it. The inputs
are random, because a float step takes the same time on any.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import peft
import torch
from transformers import (
    DistilBertForSequenceClassification,
    GPT2LMHeadModel,
    LlamaForCausalLM,
    ResNetForImageClassification,
    ViTForImageClassification,
)

from benchmarks import stepping

# Each has its class, its name on the Hub, and the shapes of its inputs and its labels.
WORK: dict[str, Any] = {
    "smollm2": (LlamaForCausalLM, "HuggingFaceTB/SmolLM2-135M", (4, 128), (4, 128)),
    "smollm2-360M": (LlamaForCausalLM, "HuggingFaceTB/SmolLM2-360M", (1, 256), (1, 256)),
    "distilgpt2": (GPT2LMHeadModel, "distilbert/distilgpt2", (4, 128), (4, 128)),
    "distilgpt2_long": (GPT2LMHeadModel, "distilbert/distilgpt2", (5, 1024), (5, 1024)),
    "distilbert": (
        DistilBertForSequenceClassification,
        "distilbert/distilbert-base-uncased",
        (16, 64),
        (16,),
    ),
    "vit": (ViTForImageClassification, "google/vit-base-patch16-224", (4, 3, 224, 224), (4,)),
    "resnet50": (ResNetForImageClassification, "microsoft/resnet-50", (8, 3, 224, 224), (8,)),
}


def start(work: str, arm: str) -> tuple[Callable[[], float], float]:
    """Loads a model. Returns its step, and the time at which it was loaded."""
    cls, name, shape, label_shape = WORK[work.removesuffix("_lora")]
    model = cls.from_pretrained(name, dtype=torch.float32).train()
    x, y = torch.randint(1000, shape), torch.randint(2, label_shape)
    if len(shape) == 4:
        x = torch.randn(shape).contiguous(memory_format=torch.channels_last)
        model = model.to(memory_format=torch.channels_last)
    if work.endswith("_lora"):
        adapters = peft.LoraConfig(r=8, target_modules=["q_proj", "v_proj"])
        model = peft.get_peft_model(model, adapters)
    loaded, trained = time.perf_counter(), [w for w in model.parameters() if w.requires_grad]
    optimizer = torch.optim.Adam(trained, 1e-6, fused=True)
    forward = torch.compile(model) if arm == "pytorch_compiled" else model
    # oneDNN also offers bfloat16 where it has to emulate it, which is slower than float32.
    has_bfloat16 = any(has for name, has in torch.cpu.get_capabilities().items() if "bf16" in name)

    def step() -> float:
        with torch.autocast("cpu", torch.bfloat16, has_bfloat16):
            loss = forward(x, labels=y).loss
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        return loss.item()

    return step, loaded


def large(size: str, length: str, *options: str) -> None:
    """Prints a step's seconds and the process's peak, for a row of the table `large`.

    It saves what memory it can. Blocks are recomputed, except for 135M, which has rows for both
    ways. Frozen weights stay in bfloat16. Trained ones cannot, since most updates would be too
    small to move them.
    """
    dtype = torch.bfloat16 if "lora" in options else torch.float32
    model = LlamaForCausalLM.from_pretrained(f"HuggingFaceTB/SmolLM2-{size}", dtype=dtype).train()
    if size != "135M" or "recompute" in options:
        model.gradient_checkpointing_enable({"use_reentrant": False})
    if "lora" in options:
        adapters = peft.LoraConfig(r=8, target_modules=["q_proj", "v_proj"])
        model = peft.get_peft_model(model, adapters)
    trained, x = (
        [w for w in model.parameters() if w.requires_grad],
        torch.randint(1000, (1, int(length))),
    )
    optimizer, every = (
        torch.optim.Adam(trained, 2e-5, fused=True),
        4 if "accumulated" in options else 1,
    )
    for step in range(every + 1):  # The last one runs beside the optimizer's state.
        begun = time.perf_counter()
        model(x, labels=x, use_cache=False).loss.backward()
        if (step + 1) % every == 0:
            torch.nn.utils.clip_grad_norm_(trained if every > 1 else [], 1.0)
            optimizer.step()
            optimizer.zero_grad()
    print(time.perf_counter() - begun, stepping.peak())


if __name__ == "__main__":
    large(*sys.argv[1:])
