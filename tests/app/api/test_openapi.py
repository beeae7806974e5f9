"""The API's description of itself, and generated requests against all of it."""

import contextlib

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis.errors import Unsatisfiable
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error

from tests.app.furnished import declared, furnish, parameters_of
from tests.servers import ADMIN_KEY

EXAMPLES_PER_ROUTE = 6
QUERIES = declared("QUERIES")


@pytest.mark.parametrize("mode", [GenerationMode.POSITIVE, GenerationMode.NEGATIVE])
def test_generated_requests_cause_no_server_error(backend, mode):
    things = furnish(backend)
    schema = schemathesis.openapi.from_asgi("/openapi.json", backend.app)
    operations = [result.ok() for result in schema.get_all_operations()]
    # Without a receiver /readyz answers 503 by design. No job runs here, so generated webhooks are never called.
    operations = [each for each in operations if each.path != "/readyz"]
    sent = []
    for operation in sorted(operations, key=lambda each: (each.method == "delete", -len(each.path))):

        @given(operation.as_strategy(generation_mode=mode))
        @settings(max_examples=EXAMPLES_PER_ROUTE, suppress_health_check=list(HealthCheck), phases=[Phase.generate])
        def call(case):
            # Generated ids would all be answered 404, so most requests name real things.
            if len(sent) % 4 and case.path_parameters:
                case.path_parameters.update(parameters_of(case.path, things))
            if needed := QUERIES.get((case.method.lower(), case.path)):
                case.query = {**(case.query or {}), **needed}
            sent.append(case.path)
            case.call_and_validate(headers={"Authorization": f"Bearer {ADMIN_KEY}"}, checks=[not_a_server_error])

        with contextlib.suppress(Unsatisfiable):  # a route with no input cannot be given a wrong one
            call()
    assert len(sent) > 2 * len(operations)


def test_the_main_routes_have_examples(backend):
    shapes = backend.get("/openapi.json")["components"]["schemas"]
    assert backend.http.post("/v1/packs", json=shapes["NewPack"]["examples"][0]).status_code == 201
    assert shapes["CellState"]["examples"][0]["soc"]
