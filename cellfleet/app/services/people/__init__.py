"""How people get in: links, passwords and OpenID Connect. See docs/reference/security.md."""
