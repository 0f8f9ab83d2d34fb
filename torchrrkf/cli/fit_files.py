"""The files of `fit`: one run writes them at a time, and a checkpoint is replaced whole."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchrrkf.io.atomic import atomic_write
from torchrrkf.runtime.posix.locks import InUseError, locked


class WholeCheckpoints(TorchCheckpointIO):
    """Lightning copies one from the temporary folder, so a full disk would cost the last."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        if "://" in str(path) or storage_options is not None:
            return super().save_checkpoint(checkpoint, path, storage_options)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as temporary, temporary.open("wb") as file:
            torch.save(checkpoint, file)


class LockFiles(Callback):
    """Locks the folder of the logs, and each name of checkpoints: runs may share their folder."""

    def __init__(self) -> None:
        self._held = ExitStack()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        logs, refusal = trainer.log_dir, None  # Every process must ask.
        try:
            if trainer.is_global_zero:
                self._lock(logs if trainer.logger else None, trainer.checkpoint_callbacks)
        except InUseError as error:
            refusal = error
        if refusal := trainer.strategy.broadcast(refusal):
            raise refusal

    def _lock(self, logs: str | None, savers: list[Any]) -> None:
        named = {
            (str(saver.dirpath), str(saver.filename or "epoch").replace("/", "-"))
            for saver in savers
            if isinstance(saver, ModelCheckpoint) and saver.dirpath
        }
        if logs and "://" not in logs:
            self._held.enter_context(locked(logs, folder=True))
        for folder, name in named:
            if "://" not in folder:
                Path(folder).mkdir(parents=True, exist_ok=True)
                self._held.enter_context(locked(Path(folder, f"{name}.ckpt")))

    def teardown(self, *_: Any, **__: Any) -> None:
        self._held.close()

    on_exception = teardown


def protect_files(trainer: Trainer) -> None:
    """Unless the user has chosen another way to write checkpoints."""
    trainer.callbacks.append(LockFiles())  # type: ignore[attr-defined]
    if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
        trainer.strategy.checkpoint_io = WholeCheckpoints()
