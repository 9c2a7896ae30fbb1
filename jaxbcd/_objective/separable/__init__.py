"""Problems whose outputs share their regressors: modal models, and several outputs."""
