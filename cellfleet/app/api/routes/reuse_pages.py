"""The dashboard's pages for stock, bench tests, a saved set and a physical cell."""

from fastapi import APIRouter

from cellfleet.app.dashboard.rendering import PageRoute, add_page

router = APIRouter(include_in_schema=False, route_class=PageRoute)

for _name in ("stock", "tests", "set", "cell"):
    add_page(router, f"/reuse/{_name}", f"reuse_{_name}", "reuse")
