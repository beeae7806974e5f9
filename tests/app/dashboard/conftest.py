import pytest
from playwright.sync_api import expect, sync_playwright

# For each visitor, Chromium would otherwise start renderers for an address bar that nobody sees, and a spare one.
_UNSEEN = [
    *("WebUIOmniboxPopup", "WebUIOmniboxAimPopup", "WebUIOmniboxFullPopup", "InitialWebUI", "WebUIReloadButton"),
    *("PreloadTopChromeWebUI", "SpareRendererForSitePerProcess"),
]
# Our list takes the place of Playwright's. These of it keep input from being dropped, and Chromium off the network.
_AS_PLAYWRIGHT = [
    *("AvoidUnnecessaryBeforeUnloadCheckSync", "AvoidCorsURLLoaderRestartOnRedirect", "PaintHolding"),
    *("DestroyProfileOnBrowserClose", "ThirdPartyStoragePartitioning", "HttpsUpgrades"),
    *("HttpsFirstBalancedModeAutoEnable", "LensOverlay", "MediaRouter", "OptimizationHints"),
    *("NetworkTimeServiceQuerying", "AimEnabled", "PreconnectToSearch"),
]
_FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    f"--disable-features={','.join(_UNSEEN + _AS_PLAYWRIGHT)}",
]
# Long enough for a cold numba cache on a busy machine. Nothing here waits that long when it passes.
_PATIENCE_MS = 120_000


@pytest.fixture(scope="module")
def browser(program):
    executable = program("chromium")
    expect.set_options(timeout=_PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=_FLAGS)


@pytest.fixture
def errors():
    """What the browser complained of. A test that provokes a complaint takes it out again."""
    return []


@pytest.fixture
def page(browser, server, errors):
    """A fresh visitor. Any console error, uncaught exception or request that leaves the server fails the test."""

    def note_request(request):
        if not request.url.startswith((f"{server.url}/", "data:", "blob:")):
            errors.append(f"a request left the server: {request.url}")

    context = browser.new_context(
        base_url=server.url, timezone_id="Asia/Kolkata", viewport={"width": 1280, "height": 900}
    )
    context.set_default_timeout(_PATIENCE_MS)
    context.on("request", note_request)
    context.on(
        "console", lambda message: message.type == "error" and errors.append(f"{message.text} {message.location}")
    )
    context.on("weberror", lambda error: errors.append(str(error.error)))
    yield context.new_page()
    context.close()
    assert errors == []
