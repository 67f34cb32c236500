"""Settings of the commands whose inputs are all of one patient."""

from dataclasses import dataclass

from fem_sibia.settings.base import Settings, option


@dataclass(frozen=True, kw_only=True)
class PatientSettings(Settings):
    """A run with these settings refuses DICOM inputs whose patient IDs differ."""

    same_patient: bool = option(
        False, "accept DICOM inputs whose patient IDs differ, as they may after anonymisation"
    )
