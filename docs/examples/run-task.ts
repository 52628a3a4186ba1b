import { triage } from './host.js'

console.log(await triage(async () => process.env.USER_JWT ?? '', 'ticket-42'))
