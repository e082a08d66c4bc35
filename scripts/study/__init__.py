"""Problems whose answers are known without popfem, and the means to judge its error estimates against them."""
