"""Checking that the device and the logger that a run asks for are there."""

import importlib.util
import warnings
from dataclasses import replace

import torch

from mcg._utils.errors import McgError, first_line, missing_extra
from mcg.train._settings import Settings


def missing_tools(device: str | None, tensorboard_log: object) -> dict[str, McgError]:
    """Return the error for each of these settings that this machine cannot honour."""
    missing = {}
    if tensorboard_log is not None and not importlib.util.find_spec("tensorboard"):
        missing["tensorboard_log"] = missing_extra("tensorboard_log", "tensorboard")
    if device not in (None, "cpu", "auto"):
        try:
            named = torch.device(device)
        except RuntimeError as error:
            raise McgError(f"unknown device {device!r}; give cpu, auto, cuda:0 or such") from error
        try:
            torch.zeros(1, device=named).item()
        except (AssertionError, RuntimeError, ImportError) as error:
            cause = first_line(error).partition(". ")[0]
            missing["device"] = McgError(f"the device {device} is not available: {cause}")
    return missing


def with_present_tools(settings: Settings) -> Settings:
    """Drop what is missing, with a warning. A script that names a GPU still runs on a laptop."""
    for key, error in missing_tools(settings.device, settings.tensorboard_log).items():
        warnings.warn(f"{error}; training goes on without it", stacklevel=3)
        settings = replace(settings, **{key: getattr(Settings, key)})
    return settings
