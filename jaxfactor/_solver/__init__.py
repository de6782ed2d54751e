"""Maximisation within bounds and constraints, in pure JAX. It knows no econometrics.

The solver never calls the objective. Its state holds a `Request`; a driver makes that feasible with
`restore`, evaluates it, and hands the result to `step`:

    state = init(variant, n_constraints, task)
    while not done(state):
        trial = restore(constraints, state.request, task.lower, task.upper)
        state = step(variant, task, state, trial, objective(trial.theta))

Every function is for one problem. A driver decides only which problems take the next step.
"""
