"""The `jaxfactor` command. Only `subcommands` and `choices` import JAX, when there is work."""
