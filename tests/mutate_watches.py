"""Show that each condition under which a fact is `Watched` has a test that fails without it.

    .venv/bin/python tests/mutate_watches.py [FILE_NAME ...]

A wrong `Watched` clears a cause falsely. This drops each such condition in turn, in a copy of the package, and runs
the tests of the watches. General mutation tools change operators, and do not drop one part of an `and`.
"""

import ast
import copy
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TESTS = [
    f"{ROOT}/tests/decoding/test_payloads.py::test_a_bit_rate_is_not_called_enough_where_a_rate_is_not_known",
    f"{ROOT}/tests/diagnosis/test_watches.py",
    f"{ROOT}/tests/decoding/test_payloads.py::test_whether_the_bus_is_too_slow_for_a_sensor",
    f"{ROOT}/tests/decoding/test_payloads.py::test_lost_samples_are_judged_by_the_load_of_their_moment",
]
# Functions that only answer whether to watch. The others are found by their call of `Watched` or `watched`.
PREDICATES = ("_was_clean", "_was_held_up", "_kept_answering")
# Conditions that decide nothing about the watch, each with the reason.
EQUIVALENT = Path(__file__).with_name("mutate_watches.txt")


def watches(node):
    calls = (each.func for each in ast.walk(node) if isinstance(each, ast.Call))
    return any(getattr(each, "id", getattr(each, "attr", "")) in ("Watched", "watched") for each in calls)


def parts(test, wanted):
    """The single conditions in a test that must come out as `wanted`, each with the value that drops it."""
    if isinstance(test, ast.BoolOp):
        return [part for value in test.values for part in parts(value, wanted)]
    if isinstance(test, ast.UnaryOp) and isinstance(test.op, ast.Not):
        return parts(test.operand, not wanted)
    if isinstance(test, ast.Call) and getattr(test.func, "id", "") == "bool":
        return parts(test.args[0], wanted)
    return [(test, wanted)]


def guards(statements, is_before_a_watch=False):
    """The conditions on the way to a watch: of the `if` around it, and of those that return before it."""
    for place, statement in enumerate(statements):
        is_before = is_before_a_watch or any(map(watches, statements[place + 1 :]))
        if isinstance(statement, ast.If):
            if any(map(watches, statement.body)):
                yield from parts(statement.test, True)
            elif any(map(watches, statement.orelse)) or (is_before and isinstance(statement.body[-1], ast.Return)):
                yield from parts(statement.test, False)
        for block in ("body", "orelse"):
            yield from guards(getattr(statement, block, []), is_before)


def of_a_predicate(function):
    wanted = function.name != "_was_held_up"
    for node in ast.walk(function):
        if isinstance(node, ast.If):
            yield from parts(node.test, node.body[-1].value.value is wanted)
        elif isinstance(node, ast.Return) and not isinstance(node.value, ast.Constant):
            yield from parts(node.value, wanted)


def mutants(path):
    tree = ast.parse(path.read_text())
    for function in (each for each in ast.walk(tree) if isinstance(each, ast.FunctionDef)):
        for test, value in of_a_predicate(function) if function.name in PREDICATES else guards(function.body):
            # The condition is still worked out, since it may name a value for later.
            dropped = ast.Subscript(ast.Tuple([test, ast.Constant(value)]), ast.Constant(1))
            name = f"{path.name} {function.name}: {ast.unparse(test)}"
            yield name, ast.unparse(copy.deepcopy(tree, {id(test): dropped}))


def is_caught(folder):
    command = [sys.executable, "-m", "pytest", "-qx", "-p", "no:cacheprovider", *TESTS]
    environment = os.environ | {"PYTHONPATH": folder, "PYTHONDONTWRITEBYTECODE": "1"}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True).returncode != 0


def main(names):
    excused = {line.partition("  # ")[0] for line in EQUIVALENT.read_text().splitlines()}
    caught = survived = 0
    with tempfile.TemporaryDirectory() as folder:
        package = Path(shutil.copytree(ROOT / "klipsniff", Path(folder, "klipsniff")))
        assert not is_caught(folder), "the tests fail with no change"
        for path in sorted((package / "diagnosis" / "observe").rglob("*.py")):
            source = path.read_text()
            for name, mutant in list(mutants(path)) if not names or path.name in names else ():
                path.write_text(mutant)
                if name in excused or is_caught(folder):
                    caught += name not in excused
                else:
                    survived += 1
                    print(name, flush=True)
            path.write_text(source)
    print(f"{caught} caught, {survived} survived")
    return bool(survived)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
