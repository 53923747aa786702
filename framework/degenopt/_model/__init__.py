"""Problems as users state them, and their derivatives."""
