def watched_quantities(problem):
    return problem.channels


def diagnose(*a):
    return []
