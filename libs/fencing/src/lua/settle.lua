redis.call('SET', SINCE, now - period, 'KEEPTTL')
