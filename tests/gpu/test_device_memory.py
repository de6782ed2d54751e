"""What is sized by a device's memory, on stand-ins for the devices."""

from types import SimpleNamespace

import pytest

from jaxfactor._core import devices

GIB = 2**30


def gpu(limit, used=0):
    statistics = limit and {"bytes_limit": limit, "bytes_in_use": used}
    return SimpleNamespace(platform="gpu", memory_stats=lambda: statistics)


@pytest.fixture
def use(monkeypatch):
    return lambda *chosen: monkeypatch.setattr(devices, "in_use", lambda: list(chosen))


def test_the_fullest_device_sets_the_free_memory(use):
    use(gpu(60 * GIB, used=50 * GIB), gpu(16 * GIB, used=GIB))
    assert devices.free_bytes() == 10 * GIB


def test_a_device_that_does_not_tell_has_no_free_memory_to_name(use):
    use(gpu(60 * GIB), gpu(None))
    assert devices.free_bytes() is None
