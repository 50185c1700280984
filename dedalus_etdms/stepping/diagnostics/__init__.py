"""Observers that warn of a run that is unstable or slow. They steer nothing."""
