"""Run each study from the root of the project, as `python -m studies.control.mpc`."""
