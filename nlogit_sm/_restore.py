"""The entry point that saved files name. It must keep this module path and this name."""

from __future__ import annotations

from typing import Any

from ._portable import unpack

FORMAT = 1


def restore(version: int, kind: str, model_type: Any, packed: Any) -> Any:
    """Rebuild a saved model or result. A new format adds its migration here."""
    if version != FORMAT:
        raise ValueError(
            f"This file has format {version}, and this nlogit_sm reads format {FORMAT}. Upgrade "
            "nlogit_sm."
        )
    state = unpack(packed)
    model = unpack(model_type)._from_state(state["model"])
    return model if kind == "model" else model._results_type._from_state(model, state)
