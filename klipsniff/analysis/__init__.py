"""Link state, clocks, bus load, findings and the verdict."""
