// The constants kept on chip. Each row of a `weights` table feeds all of a layer's lanes for one cycle.
#include <stdint.h>

$constants
