#include "offsets.h"
