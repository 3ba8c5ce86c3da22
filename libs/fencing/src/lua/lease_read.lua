return { redis.call('EXISTS', KEYS[1]), settled and 1 or 0 }
