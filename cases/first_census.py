"""What a dispersal case may give as its density at the start."""

from popfem.cases.fields import RateField

StartField = RateField
