"""How people get in: links, passwords and OpenID Connect. See docs/security.md."""
