"""Lightning's command line, on torchrrkf's configs."""

import inspect
import warnings
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, SaveConfigCallback
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchrrkf.cli.fit_files import protect_files
from torchrrkf.config.syntax import dump
from torchrrkf.io.atomic import atomic_write
from torchrrkf.training.board import learned_values
from torchrrkf.training.checkpoints import read_checkpoint
from torchrrkf.training.cluster import launch_settings
from torchrrkf.training.config import from_config
from torchrrkf.training.data import RecordedData, TwinData
from torchrrkf.training.learner import FilterLearner
from torchrrkf.training.sections import OWN_KEYS

_NOISE = (
    ".*configure_optimizers` will be overridden",  # which is what `optimizer:` asks for
    ".*Total length of `.*` across ranks is zero",  # no validation
    "The dirpath has changed",  # every command logs to a new folder
)
_MOST_SHOWN = 16


def run(command: str, config: dict[str, Any], options: list[str], shipped: str) -> None:
    """Run `command` on `config`, with Lightning's `options`. `shipped` lists the configs."""
    with warnings.catch_warnings():
        for message in _NOISE:
            warnings.filterwarnings("ignore", message)
        try:
            _CommandLine(command, config, options, shipped)
        except MisconfigurationException as error:
            raise ValueError(str(error)) from error
        except SystemExit as error:
            if not isinstance(error.__context__, KeyboardInterrupt):
                raise
            raise KeyboardInterrupt from None  # Lightning gives Ctrl-C the status of an error.


class _CommandLine(LightningCLI):
    """Lightning reads its own keys. The others are built as `twin` builds them."""

    def __init__(
        self, command: str, config: dict[str, Any], options: list[str], shipped: str
    ) -> None:
        self.command, self.options, self.shipped = command, options, shipped
        self.own = {key: value for key, value in config.items() if key in OWN_KEYS}
        self.lightnings = {key: value for key, value in config.items() if key not in OWN_KEYS}
        if self.command == "fit":
            self.lightnings.pop("verbose", None)
        super().__init__(
            FilterLearner,
            save_config_callback=_SaveConfig,
            save_config_kwargs={"text": self.text},
            trainer_defaults={"log_every_n_steps": 1, "enable_model_summary": False},
            seed_everything_default=0,
            parser_kwargs={"prog": "torchrrkf"},
            load_from_checkpoint_support=False,
        )

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        return {name: LightningCLI.subcommands()[name] for name in ("fit", "validate", "test")}

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults({f"trainer.{k}": v for k, v in self.trainer_defaults.items()})
        parser.epilog = _help(self.shipped)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        options = [option for option in self.options if option != "--print_config"]
        stored = ["--config", yaml.safe_dump(self.lightnings)] if self.lightnings else []
        self.config = parser.parse_args([self.command, *stored, *options])
        if not self.own:
            raise ValueError(f"{self.command} needs --config: a file, or one of {self.shipped}")
        if options != self.options:
            print(self.text(), end="")
            raise SystemExit(0)

    def text(self) -> str:
        return dump(self._whole())

    def _whole(self) -> dict[str, Any]:
        """The whole config, with Lightning's defaults. It suits all three commands."""
        parser = self._parser(self.command)
        settings = yaml.safe_load(parser.dump(self.config[self.command]))
        unsuited = ("ckpt_path", "verbose")
        return self.own | {k: v for k, v in settings.items() if k not in unsuited}

    def _parse_ckpt_path(self) -> None:
        path = self.config[self.command].get("ckpt_path")
        if path and "://" not in str(path) and str(path) not in ("best", "last", "hpc"):
            read_checkpoint(path)

    def _prepare_subcommand_kwargs(self, subcommand: str) -> dict[str, Any]:
        keywords = super()._prepare_subcommand_kwargs(subcommand)
        # Left open, Lightning would unpickle anything in a checkpoint that comes from a URL.
        return keywords | {"weights_only": keywords.get("weights_only") is not False}

    def instantiate_classes(self) -> None:
        self.config_init = self.parser.instantiate(self.config)
        self.model, self.datamodule = from_config(self.own)
        self.model.described = self._described()
        self._add_configure_optimizers_method_to_model(self.subcommand)
        settings = self._get(self.config_init, "trainer")
        given = settings.callbacks or []
        callbacks = list(given) if isinstance(given, list) else [given]
        saves = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
        if not saves and settings.enable_checkpointing is not False and not settings.barebones:
            callbacks.append(ModelCheckpoint(filename="last", save_on_train_epoch_end=True))
        self.trainer = self.instantiate_trainer(callbacks=callbacks, **launch_settings(settings))
        protect_files(self.trainer)

    def _described(self) -> dict[str, Any]:
        config, checkpoint = self._whole(), self.config[self.command].get("ckpt_path")
        config["trainer"].pop("logger", None)  # It may hold a key to some service.
        return config | {"command": self.command, "ckpt_path": checkpoint and str(checkpoint)}

    def after_fit(self) -> None:
        for name, value in learned_values(self.model.filter).items():
            shown = f"an array of shape {tuple(value.shape)}"
            if value.numel() <= _MOST_SHOWN:
                shown = " ".join(f"{number:.6g}" for number in value.flatten().tolist())
            self.trainer.print(f"{name}: {shown}")
        path = getattr(self.trainer.checkpoint_callback, "best_model_path", "")
        if path:
            self.trainer.print(f"checkpoint: {path}")


class _SaveConfig(SaveConfigCallback):
    """Writes config.yaml beside the logs."""

    def __init__(self, parser: LightningArgumentParser, config: Any, text: Any) -> None:
        super().__init__(parser, config, save_to_log_dir=False)
        self.text = text

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.folder = trainer.log_dir  # Every process must ask, since the first one tells them.
        super().setup(trainer, pl_module, stage)

    def save_config(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if trainer.logger is None or not self.folder:
            return
        path = Path(self.folder, self.config_filename)
        if not path.exists():  # A logger with a fixed version keeps the config of its first run.
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(path) as temporary:
                temporary.write_text(self.text(), encoding="utf-8")


def _help(shipped: str) -> str:
    def keywords(target: type) -> str:
        return ", ".join(list(inspect.signature(target).parameters)[1:])

    return (
        f"CONFIG is a YAML file, or one of {shipped}. A config is code: run only those that you "
        "trust. --KEY VALUE sets any of its keys by a dotted path, as in --filter.members 20 or "
        f"--system.observation_noise 0.5. --model.KEY: {keywords(FilterLearner)}. --data.KEY for "
        f"simulated twins: {keywords(TwinData)}; for recorded data: {keywords(RecordedData)}."
    )
