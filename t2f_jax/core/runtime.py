"""Settings of the whole process. The command line makes them; importing the package does not."""

import contextlib
import logging
import os
import time
from collections.abc import Iterator
from pathlib import Path

import jax
from jax._src import compilation_cache

from t2f_jax.core import console, interrupts, storage
from t2f_jax.core.threads import keep_freed_memory

CLOCK_SLACK = 2.0  # seconds by which a file system may round a file's time
SHORT_LOOP = 16384  # bytes that one turn reads and writes


def _add_xla_flag(flag: str, value: str) -> None:
    """Unless the user has set it. Has effect only before JAX first computes.

    XLA aborts on a flag that it does not know, so this is limited to the release on which the flags were checked.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if jax.__version_info__[:2] == (0, 10) and flag not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {flag}={value}".strip()


def use_older_emitters() -> None:
    """XLA's older CPU code generator compiles in half the time."""
    _add_xla_flag("--xla_cpu_use_fusion_emitters", "false")


def compile_short_loops_whole() -> None:
    """XLA would run each turn of the Poisson solver's sweeps apart, and a second core would gain nothing."""
    _add_xla_flag("--xla_backend_extra_options", f"xla_cpu_small_while_loop_byte_threshold={SHORT_LOOP}")


def spare_threads() -> None:
    """On a single core, handing each call to another thread only costs time. Has effect only before JAX computes."""
    if os.environ.get("PJRT_NPROC") == "1":
        jax.config.update("jax_cpu_enable_async_dispatch", False)


def drop_source_lines() -> None:
    """A compiled program records the Python lines that led to it, and the first host takes other lines than the rest.

    With JAX 0.12.1, hosts whose programs differ in that way wait for each other for ever in their first collective.
    """
    jax.config.update("jax_traceback_in_locations_limit", 0)


@contextlib.contextmanager
def compiling(quickly: bool) -> Iterator[None]:
    """For a run inside the user's own program, whose settings must be as they were afterwards."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", quickly)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


@contextlib.contextmanager
def without_cache() -> Iterator[None]:
    """So that compiling takes as long as it does the first time. JAX looks at the setting only once, until a reset."""
    before = jax.config.values["jax_enable_compilation_cache"]
    try:
        jax.config.update("jax_enable_compilation_cache", False)
        compilation_cache.reset_cache()
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", before)
        compilation_cache.reset_cache()


def single_precision() -> contextlib.AbstractContextManager[None]:
    """A run's results and stored types must not depend on whether the user's program has set jax_enable_x64."""
    return jax.enable_x64(False)


def drop_cut_entries(cache: Path) -> None:
    """JAX writes a cache entry in place and never replaces it, so one that a kill cut short would fail for ever.

    Only the entries that have changed since the last look are read.
    """
    stamp, now = cache / "checked", time.time()
    last = stamp.stat().st_mtime if stamp.exists() else 0.0
    decompress = getattr(compilation_cache, "decompress_executable", bytes)  # JAX does not promise to keep it
    for entry in cache.glob("*-cache"):
        with contextlib.suppress(OSError):  # another process may have dropped it
            if entry.stat().st_mtime < last - CLOCK_SLACK:
                continue
            content = entry.read_bytes()
            try:
                decompress(content)
            except Exception:  # each compressor has its own
                entry.unlink()
    stamp.touch()
    os.utime(stamp, (now, now))


def prepare(distributed: bool = False, quick_compile: bool = False) -> None:
    """Keeps compiled programs between runs, unless the user has said where JAX is to keep them."""
    keep_freed_memory()
    compile_short_loops_whole()
    logging.getLogger("absl").setLevel(logging.ERROR)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "t2f-jax"
        with contextlib.suppress(OSError):
            if storage.is_plain(cache):  # XLA takes no other path
                cache.mkdir(parents=True, exist_ok=True)
                jax.config.update("jax_compilation_cache_dir", str(cache))
                drop_cut_entries(cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    jax.config.update("jax_disable_most_optimizations", quick_compile)
    if quick_compile:
        use_older_emitters()
    if distributed:
        drop_source_lines()
        # JAX finds the coordinator by itself on Slurm, Open MPI and TPU pods.
        count, index = os.environ.get("T2F_NUM_PROCESSES"), os.environ.get("T2F_PROCESS_ID")
        with interrupts.fatal():  # JAX's own handler would swallow SIGTERM
            jax.distributed.initialize(os.environ.get("T2F_COORDINATOR"), count and int(count), index and int(index))  # type: ignore[arg-type]
        console.quiet = jax.process_index() > 0
