"""The paper's own methods: its linear program and its deterministic construction."""
