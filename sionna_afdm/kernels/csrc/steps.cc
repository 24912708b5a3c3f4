// The library of the Cholesky steps for one width of the band: AFDM_WIDTH.
#include "equalization/narrow_band.h"

AFDM_EXPORT_STEPS(AFDM_WIDTH);
