"""Whether statuses, gaps and derivatives are right, judged outside optjax."""
