"""The modes that run a config's stages in a work folder."""

import re
from collections.abc import Sequence
from pathlib import Path

from absl import flags

from t2f_jax.api import training
from t2f_jax.configs import loading
from t2f_jax.configs.catalogue import is_imported
from t2f_jax.configs.checks import checked
from t2f_jax.core import runtime, storage
from t2f_jax.core.errors import UserError
from t2f_jax.studies.catalogue import STUDIES


def run(given: flags.FlagValues, rest: Sequence[str]) -> None:
    name = given.config or ("own_data" if given.mode == "import" else "")
    if not name:
        raise UserError("Name a config, for example --config=rb:smoke or --config=configs/rb.py. --help says more.")
    config = checked(loading.overridden(loading.load(name), rest))
    if not is_imported(config) and (given.input or given.mode == "import"):
        raise UserError(f"--config={name} simulates its flow. To read files, use --config=own_data.")
    if (given.mode == "study") != bool(given.study):
        raise UserError(f"--mode=study and --study go together. The studies are {', '.join(STUDIES)}.")
    default = Path("runs") / re.sub(r"(\.py)?:", "_", Path(name).name).removesuffix(".py")
    workdir = storage.user_path(given.workdir or default)
    runtime.prepare(given.distributed, config.quick_compile)
    training.launch(config, workdir, given.mode, given.input, given.study or "", given.overwrite)
