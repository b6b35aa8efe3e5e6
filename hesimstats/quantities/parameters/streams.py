"""Random streams keyed by a seed and a name."""

import hashlib
import numbers
import secrets
from typing import Any

import numpy as np

from hesimstats.errors import InputError


def resolve_seed(seed: object) -> int:
    """Return the seed to use, making a fresh one if there is none."""
    if seed is None:
        return secrets.randbits(32)
    if (
        isinstance(seed, bool)
        or not isinstance(seed, numbers.Integral)
        or not 0 <= int(seed) < 2**64
    ):
        raise InputError(f"seed is {seed!r}; it must be a whole number from 0 to 2**64 - 1.")
    return int(seed)


def as_count(count: Any, what: str, least: int = 1) -> int:
    """Return a whole number, such as that of draws or replicates, and refuse anything else."""
    whole = isinstance(count, numbers.Real) and float(count).is_integer()
    if isinstance(count, bool) or not whole or int(count) < least:
        raise InputError(f"{what} is {count!r}; it must be a whole number, at least {least}.")
    return int(count)


def stream(seed: int, name: str) -> np.random.Generator:
    """Return the generator of one name, independent of every other name's."""
    digest = hashlib.blake2b(f"{seed}:{name}".encode(), digest_size=16).digest()
    return np.random.Generator(np.random.PCG64(int.from_bytes(digest, "little")))


def uniforms(seed: int, name: str, n: int) -> np.ndarray:
    """Return a name's first n uniforms, strictly between 0 and 1.

    They come from the raw bits, which NumPy keeps the same from one version to the next.
    """
    bits = stream(seed, name).bit_generator.random_raw(n)
    return ((bits >> np.uint64(12)) + 0.5) * 2.0**-52
