"""`sys.monitoring` and `sys.settrace` give the same arcs and steps. It needs Python 3.12."""

import asyncio
import contextlib
import threading

import pytest
from testdecision_runner import stepping
from testdecision_runner.focus import nested
from testdecision_runner.guards import Stopped


def branches(number):
    if number > 1:
        return branches(number - 1) + branches(number - 2)
    return number


def one_line_loops(number):
    while number < 5: number += 1  # fmt: skip  # noqa: E701
    return [n for n in range(number) if n % 2], sum(n for n in range(number))


def errors(number):
    try:
        with contextlib.nullcontext():
            if 1 / number > 0.5:
                raise KeyError
    except KeyError:
        return "caught"
    finally:
        number = 0
    for _ in range(2):
        if branches(number):
            break


def generators(number):
    def count():
        for index in range(number):
            if index != 1:
                yield index

    return list(zip(count(), count()))


def waits(number):
    async def wait(times):
        for _ in range(times):
            await asyncio.sleep(0)

    async def both():
        await asyncio.gather(wait(number), wait(2))

    asyncio.run(both())
    thread = threading.Thread(target=lambda: number)
    thread.start()
    thread.join()


def endless(_):
    while True: _ += 1  # fmt: skip  # noqa: E701


def follow(stepper, function, codes, number):
    stepper.start(codes.__contains__, 500)
    with contextlib.suppress(ZeroDivisionError, Stopped):
        function(number)
    stepper.stop()
    return stepper.arcs, stepper.steps


@pytest.mark.parametrize("function", [branches, one_line_loops, errors, generators, waits, endless])
def test_both_ways_of_tracing_agree(function):
    codes = list(nested(function.__code__))
    monitor = stepping.fastest(codes)
    assert type(monitor) is stepping.Monitor
    for number in range(4):
        expected, steps = follow(stepping.Stepper(), function, codes, number)
        arcs, our_steps = follow(monitor, function, codes, number)
        if function is endless:
            # Raising ends a trace function, which then misses the exit.
            arcs = {arc for arc in arcs if arc[1] > 0}
        assert steps and (arcs, our_steps) == (expected, steps), (
            function,
            arcs ^ expected,
            steps,
            our_steps,
        )
