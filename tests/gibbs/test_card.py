"""How batches are cut for an accelerator, on a mock of one. Nothing here is sampled."""

import threading
import time
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jqvp
from jqvp.data.dataset import prepare
from jqvp.engines import running
from jqvp.engines.gibbs import driver, resources, scheduler
from jqvp.engines.gibbs import problem as problems
from jqvp.engines.settings import Settings
from jqvp.study import trials
from jqvp.study.device import lanes

MEMORY = 60e9
FULL = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")


@pytest.fixture
def card(monkeypatch):
    """It records each batch, and refuses those wider than `card.room`."""
    card = SimpleNamespace(platform="gpu", batches=[], room=np.inf, running=0, most=0)
    card.memory_stats, lock = lambda: {"bytes_limit": MEMORY}, threading.Lock()

    def run(runner, batch):
        if runner.layout.width > card.room:
            raise FULL
        with lock:
            card.running += 1
            card.most = max(card.most, card.running)
            card.batches.append((runner.layout.width, batch))
        time.sleep(0.02)
        with lock:
            card.running -= 1
        return batch, False

    for module in driver, resources:
        monkeypatch.setattr(module, "default_devices", lambda: [card])
    monkeypatch.setattr(scheduler, "core_count", lambda: 16)
    monkeypatch.setattr(driver.Runner, "run", run)
    monkeypatch.setattr(problems, "started", lambda *_: {})
    return card


def run_each(lengths, **options):
    """Whether each data set's result came back in its place."""
    settings, rng = Settings.parse(quantiles=3, **options), np.random.default_rng(0)

    def job(number, length):
        data = prepare(rng.normal(size=length), rng.normal(size=(length, 2)), quiet=True)
        own = problems.build_problem(*running._prepared(data, settings), (number,))
        return own, lambda outcome: number if outcome is own else None

    jobs = [job(*pair) for pair in enumerate(lengths)]
    return list(driver.run_each(jobs, settings, len(jobs))) == list(range(len(jobs)))


def test_a_card_holds_two_batches_however_many_cores_there_are(card):
    assert run_each([50] * 40, batch_size=4) and card.most == 2
    settings = Settings.parse(draws=10)
    layout = resources.choose_layout(settings, (20_000, 10), 10**6)
    assert (
        0.1 < 2 * layout.width * 4 * resources._working_bytes(settings, 20_000, 10) / MEMORY < 0.6
    )


def test_normal_priors_share_a_batch(card):
    assert run_each([50] * 16, prior=jqvp.Prior(normal={0: (1, 0.1)}))
    ((width, batch),) = card.batches
    assert width == 16 and len({own.prior.normal[0] for own in batch}) == 16


def test_mixed_lengths_are_gathered_into_narrow_batches(card):
    assert run_each([50, 150, 300, 50] * 8)
    assert sorted(width for width, _ in card.batches) == [8, 8, 16]


def test_a_batch_that_finds_no_room_is_halved(card):
    card.room = 5
    assert run_each([50] * 16) and [width for width, _ in card.batches] == [4] * 4
    card.room = 0
    with pytest.raises(jax.errors.JaxRuntimeError, match="RESOURCE_EXHAUSTED"):
        run_each([50] * 4)


def test_lanes_that_find_no_room_are_halved_and_keep_what_is_done(monkeypatch):
    def programs(plan, *_):
        return SimpleNamespace(width=plan.settings.batch_size)

    def rounds(programs, plan, cell, take):
        while numbers := take(2):
            yield dict.fromkeys(numbers, programs.width)
            if programs.width > 2:
                raise FULL

    monkeypatch.setattr(lanes, "core_count", lambda: 1)
    monkeypatch.setattr(lanes, "_programs", programs)
    monkeypatch.setattr(lanes, "_rounds", rounds)
    cell = trials.Cell.checked("", jqvp.study.paper_design(5), 60, 9, np.array([0.5]), (0, 0))
    plan = lanes.Plan.of(cell, Settings.parse(quantiles=1, batch_size=8), None, [False])
    assert list(lanes.run_lanes(plan, cell, range(7)).values()) == [8, 8, 4, 4, 2, 2, 2]


def test_the_calling_process_simulates_on_the_cpu():
    seen = set()

    def simulate(key, rows):
        seen.add(jax.default_device.value)
        return jqvp.study.paper_design(5).simulate(key, rows)

    trials.Cell.checked("", jqvp.study.Design(simulate), 60, 9, np.array([0.5]), (0, 0))
    assert seen == {"cpu"}
