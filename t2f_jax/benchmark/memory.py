"""How much memory a device has free, and the most that has been used."""

import socket
import sys
import zlib

import jax
import numpy as np
from jax.experimental import multihost_utils

from t2f_jax.core.host_memory import free_bytes

GIB = 2**30


def free_gib() -> float:
    """On the device that has least. CPU devices share their machine's memory, and so do its processes."""
    stats, machine = jax.local_devices()[0].memory_stats() or {}, zlib.crc32(socket.gethostname().encode()) >> 1
    sharing = np.sum(multihost_utils.process_allgather(np.int32(machine)) == machine) * jax.local_device_count()
    free = stats["bytes_limit"] - stats["bytes_in_use"] if "bytes_limit" in stats else free_bytes() / sharing
    return float(multihost_utils.process_allgather(np.float32(free / GIB)).min())


def peak_gib() -> float:
    """On the fullest device of this host, if they keep count, and otherwise in this process."""
    stats = [device.memory_stats() or {} for device in jax.local_devices()]
    if "peak_bytes_in_use" in stats[0]:
        return max(each["peak_bytes_in_use"] for each in stats) / GIB
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / GIB
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / GIB
