"""From a problem to a solution, by variational EM."""
