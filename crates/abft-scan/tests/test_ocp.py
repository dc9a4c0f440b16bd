"""Validates the OCP output. ABFT_SCAN names the program, and ABFT_OCP_SCHEMA the schemas."""

import json
import os
import signal
import socket
import subprocess
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator
from referencing import Registry, Resource

CPU = max(os.sched_getaffinity(0))


@pytest.fixture(scope="module")
def validator():
    folder = Path(os.environ["ABFT_OCP_SCHEMA"])
    schemas = {path.name: json.loads(path.read_text()) for path in folder.glob("*.json")}
    resources = [(schema["$id"], Resource.from_contents(schema)) for schema in schemas.values()]
    return Draft202012Validator(schemas["root.json"], registry=Registry().with_resources(resources))


@pytest.mark.parametrize(
    ("flags", "status", "result"),
    [
        ("--duration 1s --memory 1MiB", 0, "PASS"),
        (f"--duration 1s --memory 1MiB --inject {CPU}", 1, "FAIL"),
        (f"--fail-fast --memory 1MiB --inject {CPU} --inject-kind memory", 1, "FAIL"),
        ("--duration 1h --memory 1MiB", 2, "NOT_APPLICABLE"),
        ("--memory 1TiB", 2, "NOT_APPLICABLE"),
    ],
)
def test_every_line_is_valid(validator, flags, status, result):
    command = [os.environ["ABFT_SCAN"], "--format", "ocp", *flags.split()]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as scan:
        first = scan.stdout.readline()
        if "1h" in flags:
            scan.send_signal(signal.SIGTERM)
        lines = [json.loads(line) for line in [first, *scan.stdout]]
    assert scan.returncode == status
    for number, line in enumerate(lines):
        validator.validate(line)
        assert line["sequenceNumber"] == number
    assert lines[1]["testRunArtifact"]["testRunStart"]["dutInfo"]["name"] == socket.gethostname()
    assert lines[-1]["testRunArtifact"]["testRunEnd"]["result"] == result
    steps = [line["testStepArtifact"] for line in lines if "testStepArtifact" in line]
    assert sum("testStepStart" in s for s in steps) == sum("testStepEnd" in s for s in steps)
    faults = [step["extension"]["content"] for step in steps if "extension" in step]
    assert {(fault["cpu"], fault["injected"]) for fault in faults} == (
        {(CPU, True)} if status == 1 else set()
    )


def test_the_validator_can_fail(validator):
    line = {"sequenceNumber": 0, "timestamp": "", "testRunArtifact": {"testRunEnd": {}}}
    assert not validator.is_valid(line)
