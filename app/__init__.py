"""The app: a local server and its page, on which a case is edited and solved."""
