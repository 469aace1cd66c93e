"""The work of `hub_steps` in PyTorch with `transformers`, for an environment that has those.

It uses fused attention and fused Adam, and bfloat16 if the CPU has instructions for it. The inputs
are random, because a float step takes the same time on any.
"""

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

# Each has its class, its name on the Hub, and the shapes of its inputs and its labels.
WORK: dict[str, Any] = {
    "smollm2": (LlamaForCausalLM, "HuggingFaceTB/SmolLM2-135M", (4, 128), (4, 128)),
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
