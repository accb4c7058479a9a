"""The command line of every experiment: ``python -m experiments.NAME CONFIG.toml --out DIR``."""

import argparse
import csv
import json
import math
import platform
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from experiments.config import Config, InputError, read_config

RESULTS = "results.json"
STAGING_PREFIX = ".unfinished-"
PACKAGES = ("megjax", "jax", "jaxlib", "numpy", "scipy", "blackjax", "optax", "mne")

ConfigT = TypeVar("ConfigT", bound=Config)


def write_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """A CSV file with a column for every key of any row."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows(_plain(rows))


def _plain(value: Any) -> Any:
    """Only what JSON allows: NaN becomes null, and infinity becomes text."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = np.asarray(value).tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return str(value) if isinstance(value, Path) else value


def _provenance(config: Config) -> dict[str, Any]:
    device = jax.devices()[0]
    return {
        "config": config.model_dump(),
        "seed": config.seed,
        "versions": {"python": platform.python_version()} | {name: version(name) for name in PACKAGES},
        "device": {"platform": device.platform, "kind": device.device_kind, "count": jax.device_count()},
    }


def _run_into(out: Path, overwrite: bool, run: Callable[[Path], Mapping[str, Any]]) -> None:
    """Files take their names in `out` only once all are whole, and the results file is the last."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give --out a folder.")
    out.mkdir(parents=True, exist_ok=True)
    if not overwrite and any(not path.name.startswith(STAGING_PREFIX) for path in out.iterdir()):
        raise InputError(f"{out} is not empty. Choose another --out, or pass --overwrite.")
    with tempfile.TemporaryDirectory(prefix=STAGING_PREFIX, dir=out) as name:
        staging = Path(name)
        (staging / RESULTS).write_text(json.dumps(_plain(run(staging)), indent=2) + "\n", encoding="utf-8")
        (out / RESULTS).unlink(missing_ok=True)
        for path in sorted(staging.iterdir(), key=lambda path: path.name == RESULTS):
            path.replace(out / path.name)


def main(
    config_type: type[ConfigT],
    run: Callable[[ConfigT, Path], Mapping[str, Any]],
    argv: Sequence[str] | None = None,
) -> None:
    """Read a config, and call ``run(config, folder)``, which writes its tables and figures into the folder.

    What it returns goes into results.json, beside the config, seed, versions and device. It raises
    `InputError` for a user's mistake.
    """
    parser = argparse.ArgumentParser(description=sys.modules[run.__module__].__doc__)
    parser.add_argument("config", type=Path, help="a TOML file")
    parser.add_argument("--out", type=Path, required=True, help="the folder for the results")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results in that folder")
    args = parser.parse_args(argv)
    try:
        config = read_config(args.config, config_type)
        _run_into(args.out, args.overwrite, lambda folder: {**run(config, folder), **_provenance(config)})
    except InputError as error:
        sys.exit(str(error))
    except FloatingPointError as error:
        sys.exit(f"{args.config}: {error}")
    except OSError as error:
        sys.exit(f"Cannot write to {args.out}: {error}. Check its permissions and the free space.")
    except KeyboardInterrupt:
        sys.exit("Interrupted. No results were written.")
    print(f"Wrote {args.out / RESULTS}")
