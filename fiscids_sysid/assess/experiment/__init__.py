"""What an experiment can and cannot show, judged from its signals before any model is fitted."""

from fiscids_sysid.assess.experiment.diagnosis import Diagnosis, Finding, diagnose, diagnose_static

__all__ = ["Diagnosis", "Finding", "diagnose", "diagnose_static"]
