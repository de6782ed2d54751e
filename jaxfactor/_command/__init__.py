"""The `jaxfactor` command. Only `tasks` and `choices` import JAX, once there is work to do."""
