"""The engine. `docs/architecture.md` lists its rooms, each of which imports only earlier ones."""
