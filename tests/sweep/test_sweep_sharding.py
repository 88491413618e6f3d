"""Sweeps over virtual CPU devices, and over two processes. Run as a script, this file is such a process."""

import json
import socket
import sys

import jax
import pytest
from campaign_problems import finish, start
from sweep_problems import PLANE, designs, expected_designs, random_sweep

import mfosemo_jax as mf

SEEDS = [11, 3, 0, 8, 5]


def random_sweeps():
    results = random_sweep(PLANE, 24, SEEDS, chunk_size=1)
    return {
        "devices": jax.device_count(),
        "designs": [designs(result) for result in results],
        "initial": results._states.design.tolist(),
        "one seed": designs(random_sweep(PLANE, 8, [4])[0]),
        "one device": designs(random_sweep(PLANE, 8, [4], devices=jax.local_devices()[-1:])[0]),
    }


def real_sweep():
    return [(result.cost, designs(result)) for result in mf.sweep(mf.problems.branin_currin(), 8, SEEDS, chunk_size=2)]


def check(found, devices):
    assert found["devices"] == devices
    assert found["designs"] == [expected_designs(seed, 24) for seed in SEEDS]
    assert found["one seed"] == found["one device"] == expected_designs(4, 8)
    assert found["initial"] == random_sweep(PLANE, 8, SEEDS, chunk_size=2)._states.design.tolist()


def test_virtual_devices_share_any_number_of_seeds():
    found = json.loads(finish(start(__file__, JAX_NUM_CPU_DEVICES=3, JAX_PLATFORMS="cpu"))[0])
    check(found, devices=3)
    count = len(found["initial"][0])
    for (cost, bought), (_, unsharded) in zip(found["real"], real_sweep(), strict=True):
        assert 7.8 < cost <= 8 and len(bought) > count and bought[:count] == unsharded[:count]


def test_two_processes_share_the_seeds_and_both_get_all_results():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [start(__file__, address, number, JAX_NUM_CPU_DEVICES=2, JAX_PLATFORMS="cpu") for number in (0, 1)]
    try:
        first, second = (json.loads(finish(process)[0].splitlines()[-1]) for process in processes)
    finally:
        for process in processes:
            with process:  # closes its pipes and waits for it
                process.kill()
    assert first == second
    check(first, devices=4)


if __name__ == "__main__":
    if sys.argv[1:]:
        address, number = sys.argv[1], int(sys.argv[2])
        jax.distributed.initialize(
            address, 2, number, coordinator_bind_address=address, cluster_detection_method="deactivate"
        )
        with pytest.raises(ValueError, match="Every process must call sweep with the same"):
            random_sweep(PLANE, 8, [number])
        print(json.dumps(random_sweeps()))
    else:
        print(json.dumps(random_sweeps() | {"real": real_sweep()}))
