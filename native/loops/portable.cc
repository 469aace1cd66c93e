#define LOWPREC_TARGET
#define LOWPREC_WIDTH portable
#define LOWPREC_LANES 4
#include "all.h"

const lowprec::Loops lowprec::kPortableLoops = portable::kAll;
