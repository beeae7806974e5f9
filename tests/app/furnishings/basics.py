OPEN_ROUTES = {
    *((method, path) for method in ("get", "head") for path in ("/healthz", "/readyz")),
    ("get", "/sign-in"),
    ("get", "/static/{name}"),
}
VIEWERS_MAY_CHANGE = {
    ("post", "/v1/session"),
    ("delete", "/v1/session"),
    ("post", "/v1/packs/{id}/circuit/run"),
    ("post", "/v1/models/{id}/circuit/run"),
}
SHARED_ROUTES = {("get", "/v1/reuse-policies/{name}")}
PAGE_ROLES = {"/add-pack": "operator", "/admin": "admin"}
